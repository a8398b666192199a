"""From received pilots to channel estimates and designs: the algorithms of the models that have no CSI."""
