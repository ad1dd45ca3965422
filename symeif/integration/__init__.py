"""The integrator: graphs of arithmetic, integrals and solves, run on arrays of any precision.

`integrate` is the way in. It takes `graph` nodes, and `refine` runs them on an `engine` under finer and finer plans
until two agree. An engine takes its nodes from `quadrature`, and its roots from `solvers`. With many variables,
`rewriting.linear_indexes` and `sampling` take over.
"""
