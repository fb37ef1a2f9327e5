"""What each release promised: its draws and folders, as `record.py` saved them."""
