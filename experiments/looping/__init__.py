"""A closed loop: its samples, its clock, and what happens to it from outside."""
