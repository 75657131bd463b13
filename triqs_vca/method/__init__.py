"""The variational cluster approach: the plan, the embedding, and the search for a stationary grand potential."""
