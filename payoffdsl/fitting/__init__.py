"""Fits models to quotes, and turns a local vol into long steps. Plain numbers, and no graph.

| Stage                     | Modules                                                        |
|---------------------------|----------------------------------------------------------------|
| Quotes to a local vol     | `local_vol`, on `local_vol_shape`, `quotes`, `forward_equation`|
| A local vol to long steps | `long_steps`, on `coordinate`, `step_maps`, `approximation`    |
| A local vol to a leverage | `leverage`, on `particle_step`, `leverage_targets`             |
| Models of rates           | `swaptions`, `factors`                                         |
| Tools                     | `black`, `splines`, `tabulated`, `tridiagonal`                 |

Throughout, a "deviation" is a standard deviation, vol × √years; a "slope" is a first derivative;
and a "miss" is a fitted value less the one that was wanted.
"""
