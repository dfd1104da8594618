"""Reranks passages for a query that the server never sees. It needs `pip install "vulkhe[hub]"`.

    python rerank.py [MODEL] [--toy]

MODEL is a cross-encoder's name on the hub, or its folder. `--toy` takes a small ring with no security.
"""

import sys

import vulkhe

names = [word for word in sys.argv[1:] if word != "--toy"] or ["cross-encoder/ms-marco-TinyBERT-L2-v2"]

# The model's owner compiles it with typical pairs, in which some passages answer their query and some do not.
ANSWERS = {
    "how tall is mount everest": "Mount Everest rises 8,849 metres above the sea.",
    "who wrote hamlet": "William Shakespeare wrote Hamlet around 1600.",
    "boiling point of water": "At sea level, water boils at 100 degrees Celsius.",
    "what do pandas eat": "Giant pandas live almost entirely on bamboo.",
    "signs of the flu": "The flu brings a sudden fever, a cough and aching muscles.",
    "how does a mortgage work": "A mortgage is a loan that is secured on a house, and repaid each month.",
    "capital of australia": "Canberra is the capital.",
    "why is the sky blue": "Air scatters blue light more than red light, so the sky looks blue.",
}
samples = [(query, passage) for query in ANSWERS for passage in ANSWERS.values()]
program = vulkhe.hub.compile(
    names[0], samples, tolerance=0.25, max_tokens=32, insecure_degree=1024 if "--toy" in sys.argv else None
)
print(repr(program.plan).partition("\nFunction")[0], end="\n\n")

# The client tokenizes and encrypts. The server sees no word of a query or a passage, nor their lengths.
query = "what helps against a headache"
passages = [
    "The train to Lyon leaves every hour.",
    "Rest, water and aspirin help against most headaches.",
    "A headache is a pain in the head or the neck.",
]
client = vulkhe.Client(program.interface)
server = vulkhe.Server(program, client.evaluation_keys())
scores = client.decrypt(server.run(client.encrypt([(query, passage) for passage in passages])))[:, 0]

print(query)
for score, passage in sorted(zip(scores, passages, strict=True), reverse=True):
    print(f"{score:7.2f}  {passage}")
