# The runs of scripts/bench as Markdown tables.
include "bench-rows";

def line: "| " + join(" | ") + " |";

[rows] | in_order(.place)[] as $place | map(select(.place == $place))
| any(.sessions.rate) as $is_host
| "",
  ([$place, "Trunkline", .[0].peer.name, "Ratio", "Trunkline CPU", "\(.[0].peer.name) CPU"]
      + if $is_host then ["Floor", "4.1 / 4.0"] else [] end | line, (map("---") | line)),
  (.[] | [.row] + ([.own.rate, .peer.rate, .ratio, .own.cpu, .peer.cpu]
      + if $is_host then [.floor.rate, .sessions.rate] else [] end | map(rounded)) | line),
  (.[] | select(.row | endswith("one at a time"))
      | "\nOne request takes \(.own.p50 | rounded) µs, \(.own.p50 / .floor.p50 | rounded) times the floor's.")
