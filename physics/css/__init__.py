"""The cloud shadow speed sensor (Kuhn et al. 2018, §2 and App. A)."""
