"""The report that compares many runs, and checks the paper's claims."""
