"""Fine-tune DistilBERT privately with LoRA, on 8 agents. It needs pip install '.[lora]', and downloads the model.

The sentences are made up here, so that the recipe needs no data set. Put your own in their place.
"""

import itertools
import sys

import networkx as nx
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModel, AutoTokenizer

import dptorch as dp

MODEL = "distilbert/distilbert-base-uncased"
TEST_SIZE = 200
SUBJECTS = ["film", "book", "meal", "hotel", "service", "concert", "lecture", "journey", "game", "phone", "show"]
FRAMES = ["the {} was {}", "what a {1} {0}", "i found the {} {}", "a really {1} {0}", "honestly, this {} is {}"]
WORDS = {
    1: ["good", "great", "lovely", "superb", "wonderful", "excellent", "brilliant", "enjoyable", "fine", "perfect"],
    0: ["bad", "awful", "dull", "terrible", "dreadful", "boring", "horrible", "poor", "nasty", "useless"],
}


class Classifier(torch.nn.Module):
    """Only the adapters and the last layer train. The other 66 million weights are held once, and never sent."""

    def __init__(self) -> None:
        super().__init__()
        encoder = AutoModel.from_pretrained(MODEL, attn_implementation="eager")
        self.encoder = get_peft_model(encoder, LoraConfig(r=2, target_modules=["q_lin", "v_lin"]))
        self.head = torch.nn.Linear(768, 2)

    def forward(self, ids: torch.Tensor) -> torch.Tensor:
        present = (ids != 0).float()
        states = self.encoder(input_ids=ids, attention_mask=ids != 0).last_hidden_state
        return self.head((states * present[..., None]).sum(1) / present.sum(1, keepdim=True).clamp(min=1))


def main(rounds: int) -> None:
    torch.manual_seed(0)
    texts = []
    sentiments = []
    for sentiment, words in WORDS.items():
        for frame, subject, word in itertools.product(FRAMES, SUBJECTS, words):
            texts.append(frame.format(subject, word))
            sentiments.append(sentiment)
    order = torch.randperm(len(texts))
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    tokens = tokenizer(texts, padding="max_length", max_length=10, return_tensors="pt")
    ids = tokens.input_ids[order]
    labels = torch.tensor(sentiments)[order]
    model = Classifier()

    records = dp.Records.split(dp.Network(nx.cycle_graph(8)), ids[TEST_SIZE:], labels[TEST_SIZE:])
    objective = dp.ModuleObjective(records, model, torch.nn.functional.cross_entropy, batch_size=24)
    optimizer = dp.FedAvg(objective.parameters(), records.network, lr=0.3, momentum=0.5)
    mechanism = dp.make_private(optimizer, objective, rounds=rounds, epsilon=3.0, noise="cancelling")
    for _ in range(rounds):
        optimizer.step(objective)

    model.load_state_dict(objective.module_state(optimizer.solution[0]))
    with torch.no_grad():
        error = float((model.eval()(ids[:TEST_SIZE]).argmax(1) != labels[:TEST_SIZE]).float().mean())
    print(f"{objective.size:,} weights trained, test error {error:.3f}, ε = {mechanism.ledger.epsilon(1e-5):.3g}")


if __name__ == "__main__":
    main(1 if "--quick" in sys.argv else 20)
