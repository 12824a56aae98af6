"""Variables, where their values lie, and the clocks and units that go with them."""
