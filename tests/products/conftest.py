from tests.six_hours import result  # noqa: F401 (a fixture)
