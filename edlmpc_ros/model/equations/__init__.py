"""Models written as equations: from their text to CasADi, and from there to one sample."""
