"""The project that ``sktorch init`` writes."""

FILES = {
    "project.toml": """\
# Try these in turn: sktorch check project.toml; sktorch run project.toml; sktorch report project.db
# Paths are relative to this file.

name = "A draining tank"   # for the report

# What is known before the data. A plain number fixes a parameter.
# Priors: uniform, loguniform and integer (low, high); normal (mean, std, and maybe low, high);
# lognormal (median, sigma); halfnormal (scale); exponential (mean);
# gamma (shape, scale); beta (a, b). Or tie one to another: { tied = "rate", factor = 2 }.
[parameters]
height = { prior = "uniform", low = 0, high = 5, unit = "m" }
rate = { prior = "lognormal", median = 0.5, sigma = 1 }

[data]
file = "data.csv"
column = "level"    # the measurements; an empty cell is a gap, and <0.1 a detection limit
labels = "time"     # rows are matched by this column; the output's other rows are forecasts
unit = "m"          # for display
noise_std = 0.1     # or a parameter's name; or give noise_column in its place

# The program runs in a fresh folder for each call, without a shell.
# For a Python function of a dict by name, put only: function = "module:name"
[model]
command = ["python", "simulate.py"]
files = ["simulate.py"]       # copied into that folder
template = "input.template"   # each {{name}} is replaced by a value ...
input = "input.txt"           # ... and the result is written here
output = "output.csv"
columns = "level"             # the column to compare with the data
timeout = 60                  # seconds

# For sktorch predict: the model again, with some keys replaced.
# [scenario.leak]
# template = "leak.template"

[run]
seed = 0
workers = 2
tolerance = 0.25   # accept a bias of this many standard deviations; delete it for exact samples
# max_calls = 5000
# scheduler = "tcp://127.0.0.1:8786"   # a Dask scheduler, in place of workers
""",
    "input.template": "height = {{height}}\nrate = {{rate}}\n",
    "simulate.py": '''\
"""A tank that drains. It stands in for your simulator, which can be in any language."""

import math

with open("input.txt") as file:
    value = {name.strip(): float(text) for name, text in (line.split("=") for line in file)}

with open("output.csv", "w") as file:
    print("time,level", file=file)
    for time in range(8):
        print(time, value["height"] * math.exp(-value["rate"] * time), sep=",", file=file)
''',
    "data.csv": "time,level\n0,2.06\n1,1.27\n2,0.98\n3,0.52\n4,0.47\n5,0.19\n6,0.25\n7,0.05\n",
}
