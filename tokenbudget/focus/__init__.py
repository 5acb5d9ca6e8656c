"""What a sweep should measure next, given the plan that it is for."""
