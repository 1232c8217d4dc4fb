"""What is asked, its checks, the posed problem, and what comes back."""
