# 400 ray-traced users. The scene is (c) OpenStreetMap contributors, ODbL.
defaults:
  - file
  - _self_

path: ${munich_path:}
