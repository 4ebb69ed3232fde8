"""One field from its input files to its output, and the simulations that make such files.

Start reading at `run_job` in `job.py`. `product.py` says what the output holds, `summary.py` what is printed
and `plot.py` what is drawn. `simulation.py` and `demo.py` make frames of a known sky.
"""
