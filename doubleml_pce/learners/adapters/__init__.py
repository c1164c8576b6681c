"""What it takes to call other people's learners: weights, routing and boosters."""
