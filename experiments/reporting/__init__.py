"""What is made of a run: its journal, its summary and its figure."""
