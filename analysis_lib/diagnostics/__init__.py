"""What is doubtful in the data or in the risk model."""
