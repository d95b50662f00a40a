"""What prices a policy or a book, with no database and no TTP."""
