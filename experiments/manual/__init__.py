"""What the manual takes from the code: its pictures, and the reference."""
