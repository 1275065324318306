"""The step loop, the controllers that steer it, and the exchange with the user's `u`."""
