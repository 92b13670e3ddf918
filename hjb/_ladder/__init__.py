"""What every scheme is asked, and what it must offer."""
