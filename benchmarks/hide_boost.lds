{ local: *boost*; };
