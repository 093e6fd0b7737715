# From rustdoc's JSON, a line for each public function, field, constant and type alias, with its
# types. cargo-semver-checks does not compare those.

# Without what may change freely: ids, the modules that types are defined in, and parameters' names.
def normalized:
    walk(if type != "object" then .
        elif has("path") and has("id") then {name: (.path | split("::") | last), args}
        elif has("is_c_variadic") then .inputs |= map(.[1])
        else . end);

def types:
    .inner
    | (.function | values | {sig, generics})
        // .struct_field // .constant.type // .assoc_const.type // .assoc_type.type // .type_alias.type;

def fields: .kind | objects | (.plain.fields // .struct.fields // .tuple // [])[] | values;

.index as $items
| def item: $items[tostring] | values;

# The name of this item and of each within it, with the item.
def members($prefix):
    "\($prefix)\(.name)" as $name
    | [$name, .],
      (.inner
        | ((.struct // .variant | values | fields), .enum.variants[]?, .trait.items[]?,
           ((.struct // .enum).impls[]? | item | .inner.impl
               | select(.trait == null) | .items[]))
        | item | members("\($name)::"));

$items[]
| .inner.module.items[]? | item
| (.inner.use.id // .id) | item
| members("")
| .[0] as $name
| .[1] | types | values
| "\($name) \(normalized | tojson)"
