"""The threads, processes and clusters that run programs, and what is sent to them."""
