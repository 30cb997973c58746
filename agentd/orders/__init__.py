"""The operator's orders: what they say, and how they spread. See docs/reference/orders.md."""
