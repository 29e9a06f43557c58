"""What grows with the clients or the files, each at one size and at ten times that."""
