"""What the slow loop has learnt, kept in a file over restarts and changes of the model."""
