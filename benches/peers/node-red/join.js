// The body of a function node: gathers the blocks of one poll into one message.
const first = Number(msg.input.payload.address);
const words = msg.payload;
const values = context.get(msg.topic) || {};
for (let at = 0; at < words.length; at += 2) {
    values["r" + (first + at)] = words[at] | (words[at + 1] << 16);
}
const whole = first === LAST_BLOCK;
context.set(msg.topic, whole ? {} : values);
return whole ? { topic: msg.topic, payload: JSON.stringify(values) } : null;
