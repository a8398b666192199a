# 5,000 ray-traced users of one site. The scene is (c) OpenStreetMap contributors, ODbL.
defaults:
  - file
  - _self_

path: ${munich_site_path:}
