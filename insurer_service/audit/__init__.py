"""The audit of a price that is charged today: how much of it is proxy, how sure that is, and the verdict."""
