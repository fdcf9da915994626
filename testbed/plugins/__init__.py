"""The one loader for classes of a user's own, of any kind.

A plug-in is read once, when a campaign names it, and from then on its name carries its code. So a
run uses one version throughout, whatever happens on disk, and a worker needs no file.
"""

from testbed.plugins.kind import Plugin, PluginKind

__all__ = ["Plugin", "PluginKind"]
