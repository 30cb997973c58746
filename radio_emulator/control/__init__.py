"""The control API and the page. See docs/reference/http.md. Start with `server`."""
