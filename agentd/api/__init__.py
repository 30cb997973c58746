"""What operators, and the vehicle's own software, see of a daemon. See docs/reference/http.md."""
