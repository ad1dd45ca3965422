"""`Model`, and one module for each kind of restriction."""
