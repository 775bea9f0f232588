"""What train.py and train_accelerate.py share."""
