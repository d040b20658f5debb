"""The paper's figures and tables, and ours beyond them."""
