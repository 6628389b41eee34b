"""The search for rows that are the sum of other rows."""
