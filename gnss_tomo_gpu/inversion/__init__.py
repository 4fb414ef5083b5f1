"""The parts that methods are composed from."""
