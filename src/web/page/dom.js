// Describes elements, and updates the page in place so that focus, selection and scrolling survive.
// A string is only ever a text node or an attribute's value, never markup.

const SVG = "http://www.w3.org/2000/svg";

/** Describes an element. `spec` is a tag with classes, as in "td.number". Null and false are left out. */
export function h(spec, attributes, ...children) {
  const [tag, ...classes] = spec.split(".");
  const names = [...classes, attributes?.class].filter(Boolean).join(" ");
  return { tag, attributes: { ...attributes, class: names || null }, children };
}

/** Makes the children of `parent` match their description. */
export function render(parent, children) {
  const wanted = children.flat(Infinity).filter((child) => child != null && child !== false);
  // An element with a `data-key` is found by it, so a row that moves keeps its identity.
  const keyed = new Map();
  const plain = [];
  for (const node of parent.childNodes) {
    if (node.dataset?.key === undefined) plain.push(node);
    else keyed.set(node.dataset.key, node);
  }
  const nodes = wanted.map((child) => {
    const key = child.attributes?.["data-key"];
    return update(key === undefined ? plain.shift() : keyed.get(key), child, parent);
  });
  const kept = new Set(nodes);
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function update(old, child, parent) {
  if (typeof child !== "object") {
    if (old?.nodeType !== Node.TEXT_NODE) return document.createTextNode(child);
    if (old.data !== String(child)) old.data = child;
    return old;
  }
  const namespace = child.tag === "svg" ? SVG : parent.namespaceURI;
  const node = old?.localName === child.tag ? old : document.createElementNS(namespace, child.tag);
  for (const name of node.getAttributeNames()) if (child.attributes[name] == null) node.removeAttribute(name);
  for (const [name, value] of Object.entries(child.attributes)) {
    if (value != null && node.getAttribute(name) !== String(value)) node.setAttribute(name, value);
  }
  render(node, child.children);
  return node;
}
