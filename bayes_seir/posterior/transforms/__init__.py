"""Changes of variables that bring a posterior near a standard normal before NUTS runs."""
