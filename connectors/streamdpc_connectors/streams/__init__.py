"""What every source shares: the host, and all between a record and its verdict."""
