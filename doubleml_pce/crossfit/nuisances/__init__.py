"""What is learned: one class for each kind of nuisance that all designs share."""
