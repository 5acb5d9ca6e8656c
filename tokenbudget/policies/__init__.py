"""What a server needs of a plan: the stored policy, and the flags to start with."""
