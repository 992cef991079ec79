"""Helpers that build real Pypelines from arrays."""

import numpy as np
from pynpoint import Pypeline
from pynpoint.core.dataio import OutputPort


def make_pipeline(folder, cpu=1, memory=1000):
    """Return a Pypeline that works, reads and writes in one folder."""
    config = f"[header]\n[settings]\nPIXSCALE: 0.027\nMEMORY: {memory}\nCPU: {cpu}\n"
    (folder / "PynPoint_config.ini").write_text(config)
    return Pypeline(str(folder), str(folder), str(folder))


def store(pipeline, tag, data, parang=None, pixscale=0.027):
    """Put an array under a tag, as FitsReadingModule and ParangReadingModule would."""
    port = OutputPort(tag, pipeline.m_data_storage)
    port.del_all_attributes()
    port.set_all(np.asarray(data))
    if pixscale is not None:
        port.add_attribute("PIXSCALE", pixscale)
    port.add_attribute("INDEX", np.arange(len(data)), static=False)
    if parang is not None:
        port.add_attribute("PARANG", np.asarray(parang), static=False)
    port.close_port()


def run(pipeline, module):
    """Add a module and run it."""
    pipeline.add_module(module)
    pipeline.run_module(module.name)
