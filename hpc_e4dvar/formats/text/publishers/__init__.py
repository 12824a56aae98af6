"""The forms in which agencies and loggers publish tables, and what each form implies."""

import re
from collections.abc import Collection

from hpc_e4dvar.formats.text.dialect import find_header
from hpc_e4dvar.formats.text.publishers import campbell, ghcn, ismn, ndbc, usgs
from hpc_e4dvar.formats.text.publishers.form import PREAMBLE, Form
from hpc_e4dvar.formats.text.statements import find_units

#: A pattern for a line near the top, and what makes the form of a text that has it.
_FORMS = campbell.FORMS | ndbc.FORMS | usgs.FORMS | ismn.FORMS | ghcn.FORMS


def recognise(source: str, text: str, expected: Collection[str]) -> Form:
    """The form of `text`, whose lines all end in a newline."""
    for pattern, reader in _FORMS.items():
        found = re.compile(pattern, re.MULTILINE).search(text, 0, PREAMBLE)
        if found and (form := reader(source, text, found.start(), expected)):
            return form
    header = find_header(source, text, expected)
    units, header = find_units(text, header, expected)
    return Form(text, header, units, is_plain=True)
