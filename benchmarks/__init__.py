"""Speed and accuracy studies. Each module prints the tables that the docs quote."""
