"""The time grid on which a life's future is computed, and the control of its error."""
