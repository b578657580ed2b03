import sys
from functools import partial

import umbridge
from aiohttp import web


class Line(umbridge.Model):
    def get_input_sizes(self, config):
        return [2]

    def get_output_sizes(self, config):
        return [3]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        intercept, slope = parameters[0]
        return [[intercept + slope * t for t in range(3)]]


# serve_models would listen on every interface, and takes no host.
web.run_app = partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Line("forward")], port=int(sys.argv[1]))
