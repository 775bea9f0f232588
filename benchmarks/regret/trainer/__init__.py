"""The data, models and methods of the tasks that run through a real Trainer."""
