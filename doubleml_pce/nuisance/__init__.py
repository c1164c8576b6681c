"""What is learned: one class for each kind of nuisance, and the plan that lists them."""
