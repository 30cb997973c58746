"""The experiments of Wu, Carr, Bharadwaj, Xu and Topcu, and their claims. See docs/paper.md."""
