# The runs of scripts/bench as Markdown tables.
include "bench-rows";

def line: "| " + join(" | ") + " |";

[rows] | in_order(.place)[] as $place | map(select(.place == $place))
| any(.floor.rate) as $has_floor | any(.sessions.rate) as $has_sessions
| "",
  ([$place, "Trunkline", .[0].peer.name, "Ratio", "Trunkline CPU", "\(.[0].peer.name) CPU"]
      + [if $has_floor then "Floor" else empty end, if $has_sessions then "4.1 / 4.0" else empty end]
      | line, (map("---") | line)),
  (.[] | [.row] + ([.own.rate, .peer.rate, .ratio, .own.cpu, .peer.cpu]
      + [if $has_floor then .floor.rate else empty end, if $has_sessions then .sessions.rate else empty end]
      | map(rounded)) | line),
  (.[] | select(.row | endswith("one at a time"))
      | "\nOne request takes \(.own.p50 | rounded) µs, \(.own.p50 / .floor.p50 | rounded) times the floor's.")
