"""Detection of the readiness potential that precedes a movement."""
