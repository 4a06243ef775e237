"""What several layers share: checks, errors, notes, labels, threads and executors, and the types of arguments."""
