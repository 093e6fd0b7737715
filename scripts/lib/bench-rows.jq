# From the runs of scripts/bench to one row for each workload, with the median of each figure.

def in_order(key): reduce (.[] | key) as $key ([]; if index([$key]) then . else . + [$key] end);

def median(figure): map(figure | values) | sort | .[length / 2 | floor];

def figures(is_wanted): map(select(.server | is_wanted))
    | {name: .[0].server, rate: median(.rate), cpu: median(.cpu), p50: median(.p50)};

def rows: . as $runs | in_order([.place, .row])[] as [$place, $row]
    | $runs | map(select(.place == $place and .row == $row))
    | if map(.bytes) | unique | length > 1
      then error("the servers ran \($row) with transfers of different sizes") else . end
    | {$place, $row, own: figures(. == "Trunkline"), floor: figures(. == "floor"),
       sessions: figures(. == "4.1"), peer: figures(IN("Trunkline", "floor", "4.1") | not)}
    | .ratio = .own.rate / .peer.rate;

# With three significant digits.
def rounded: if . == null then "" elif . == 0 then "0" else (log10 | floor - 2) as $power
    | if $power < 0 then (. * pow(10; -$power) | round) / pow(10; -$power)
      else (. / pow(10; $power) | round) * pow(10; $power) end | tostring end;
