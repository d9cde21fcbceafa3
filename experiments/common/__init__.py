"""What every command shares: safe text, files and figures."""
