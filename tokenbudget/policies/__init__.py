"""What a server needs of a plan: the stored policy, its governor, and the flags to start with."""
